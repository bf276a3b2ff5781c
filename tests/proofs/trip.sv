// A faulted input that is not bypassed, or a lost source, inhibits its output within a fixed number
// of clocks, and for as long as it lasts.
//
// The table has any length and any rows, but for one: the rule "any of these inputs", or for a loss
// a row of any form that relies on the source in the present mode.

localparam LOSS = BY_LOSS, MAYBE = 0, ZERO = 3;
localparam TO_VERDICT = VIEW_LATENCY + 8, TO_SNAPSHOT = VIEW_LATENCY ? VIEW_LATENCY - 1 : 0;
(* anyconst *) reg [9:0] rule, last;
(* anyconst *) reg [6:0] channel;
(* anyconst *) reg [5:0] source;
(* anyconst *) reg [4:0] out;
(* anyconst *) reg [15:0] relies;

// A disabled or reset node permits nothing anyway; no_permit.sv shows that.
always @* assume (!rst && node.engine.csr__engine[0] && rule <= last && last < 1022);

wire [9:0] index = node.engine.LANE.table.index;
wire [2:0] fetching = node.engine.LANE.fetching;
wire [223:0] row = node.engine.LANE.table.row;
wire [127:0] mask = row[ROW.mask];
wire [31:0] outputs = row[ROW.outputs];
always @* if (fetching[2]) begin
    assume (row[ROW.last] == (index == last + 2));
    if (index == rule + 2) begin
        assume (outputs[out]);
        if (LOSS) assume (row[ROW.source] == source && row[ROW.relies] == relies);
        else assume (mask[channel] && row[ROW.source] == 0 && row[ROW.reading] == MAYBE &&
            row[ROW.start] == ZERO && row[ROW.bias] == 16'hffff &&
            !row[ROW.carry] && !row[ROW.invert] && row[ROW.emit]);
    end
end

// A witness with one row is enough, and far quicker to find.
`ifdef COVER
always @* assume (last == 0 && (!fetching[2] || mask == 1 && outputs == 1));
`endif

wire [383:0] filter_class = node.engine.filter.settings__filter_class;
wire faulted = inputs[channel] != node.engine.filter.settings__healthy[channel] &&
    !filter_class[channel] && !filter_class[128 + channel] && !filter_class[256 + channel] &&
    !node.engine.latches.settings__mode_bypass[channel] && !node.engine.csr__bypassed[channel];
// The level that counts as healthy is not changed under the fault, and no lane replaces the pin.
reg [1:0] replaced;
always @(posedge clk) replaced <= {replaced, node.engine.filter.replaced[channel]};
reg [1:0] healthy;
always @(posedge clk) healthy <= {healthy, node.engine.filter.settings__healthy[channel]};
wire is_pin = !node.engine.filter.replaced[channel] && replaced == 0;
wire settled = is_pin && healthy == {2{node.engine.filter.settings__healthy[channel]}};

reg [4:0] age = 0;
reg [12:0] lasted = 0;
wire missed = node.engine.csr__lost[source] && relies[node.engine.LANE.view__mode];
wire cause = age[4] && (LOSS ? missed : faulted && settled);
always @(posedge clk) begin
    age <= age + !age[4];
    lasted <= cause ? lasted + !lasted[12] : 0;
end

reg [10 * TO_VERDICT - 1:0] earlier = 0;
always @(posedge clk) earlier <= {earlier, index};
wire [10 * TO_VERDICT + 9:0] indices = {earlier, index};
wire [12:0] at_snapshot = indices[10 * TO_SNAPSHOT +: 10];
wire [12:0] at_verdict = indices[10 * TO_VERDICT +: 10];

// The pass whose verdicts are coming out began after the fault had reached the lanes.
localparam LEAD = TO_VERDICT + 4;
wire pass_has_it = lasted >= at_verdict + LEAD;
reg tripped = 0;
always @(posedge clk) tripped <= cause && (tripped || pass_has_it && at_verdict == rule + 2);

wire clean = node.engine.outputs.clean[out];
wire [4:0] passes = node.engine.outputs.passes_LANE_NUMBER;
reg was_permitted = 0;
always @(posedge clk) was_permitted <= lasted != 0 && (was_permitted || permits[out]);

always @* begin
    in_time: assert (lasted <= 13'(rule) + last + LEAD + 4 || !permits[out]);

    // Lemmas: the lane goes round, the snapshot has the fault, and no epoch stays clean.
    assert (index <= last + 2 && age <= 16 && (lasted == 0 || age[4]));
    assert (index == 0 ? fetching[2:1] == 0 : fetching == (index == 1 ? 3'b011 : 3'b111));
    assert (age < 2 || fetching[0]);
    assert (!node.reset || age == 0 && fetching == 0);
    if (!LOSS && at_snapshot >= 2 && lasted >= at_snapshot + TO_SNAPSHOT + 4)
        assert (node.engine.LANE_image.taken[channel]);
    if (tripped) begin
        assert (pass_has_it && !permits[out] && !node.engine.csr__waiting[out]);
        if (clean) assert (!node.engine.outputs.epoch && (passes == 0 || passes == 1 && at_verdict <= rule + 2));
    end else begin
        assert (!pass_has_it || at_verdict <= rule + 2);
        assert (lasted <= at_verdict + LEAD + last + 2);
    end

    // A source starts out lost, so there it is enough that this output alone inhibits.
    trips: cover (tripped && (LOSS ? permits != 0 && relies != 16'hffff : was_permitted));
end
