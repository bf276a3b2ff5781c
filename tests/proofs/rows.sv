// For any rows and any view, a lane's verdicts are those of the recurrence in tables.py.
//
// The reference has a stack pointer and totals that cannot wrap. It knows nothing at the start of a
// pass, and forgets what a row outside the description has touched; `check --prove` shows that no
// compiled row is one of those.

localparam LATENCY = VIEW_LATENCY, DEPTH = 6, KEEP = 0, PUSH = 1, POP = 2;

// A row meets the view's answer `LATENCY` clocks after it was fetched.
wire [224:0] fetched = {node.engine.LANE.fetching[2], node.engine.LANE.table.row};
reg [225 * 4 - 1:0] waiting = 0;
always @(posedge clk) waiting <= {waiting, fetched};
wire [225 * 5 - 1:0] fetches = {waiting, fetched};
wire [224:0] seen = fetches[225 * LATENCY +: 225];
wire [3:0] mode = node.engine.LANE.view__mode;

// The ones are counted in the lane's own groups: a solver cannot reorder a sum of 128 terms.
function automatic [3:0] ones(input [127:0] bits, input [3:0] group);
    ones = 0;
    for (int n = 0; n < 8; n++) ones += bits[16 * n + group];
endfunction
reg [127:0] hits = 0;
reg [16 * 4 - 1:0] of_8 = 0;
reg [8 * 5 - 1:0] of_16 = 0;
reg [4 * 6 - 1:0] of_32 = 0;
reg [7:0] of_128 = 0, count = 0;
always @(posedge clk) begin
    hits <= seen[ROW.mask] & node.engine.LANE.view__faults;
    for (int n = 0; n < 16; n++) of_8[4 * n +: 4] <= ones(hits, n);
    for (int n = 0; n < 8; n++) of_16[5 * n +: 5] <= of_8[4 * n +: 4] + of_8[4 * (n + 8) +: 4];
    for (int n = 0; n < 4; n++) of_32[6 * n +: 6] <= of_16[5 * n +: 5] + of_16[5 * (n + 4) +: 5];
    of_128 <= (of_32[5:0] + of_32[11:6]) + (of_32[17:12] + of_32[23:18]);
    count <= of_128;
end

// The rest of the row waits for its count.
reg [231 * 6 - 1:0] counting = 0;
always @(posedge clk)
    counting <= {counting, mode, node.engine.LANE.view__lost, !node.engine.LANE.view__in_step, seen};
wire [223:0] row;
wire [3:0] in_mode;
wire lost, out_of_step, valid;
assign {in_mode, lost, out_of_step, valid, row} = counting[231 * 5 +: 231];
wire [15:0] modes = row[ROW.modes], relies = row[ROW.relies], bias = row[ROW.bias];

// A value is 16 bits, with one on top that says whether it is known.
reg [16:0] total = 0;
reg [17 * DEPTH - 1:0] stack = 0;
reg [2:0] depth = 0;
reg result = 0;
function automatic [16:0] entry(input [2:0] place);
    entry = 0;
    for (int n = 0; n < DEPTH; n++) if (place == n) entry = stack[17 * n +: 17];
endfunction
wire [1:0] how = row[ROW.start];
wire [16:0] start = how == KEEP ? total : how == POP ? entry(depth - 1) : 17'h10000;
wire [17:0] addend = {{2{bias[15]}}, bias} + modes[in_mode] + count;
wire [17:0] sum = {{2{start[15]}}, start[15:0]} + addend + (row[ROW.carry] && result);
wire fits = sum[17:15] == 0 || sum[17:15] == 7;
wire known = valid && start[16] && (total[16] || !row[ROW.carry]) && fits;
wire next_result = !sum[17] ^ row[ROW.invert];
always @(posedge clk) begin
    {total, result} <= {known, sum[15:0], next_result};
    for (int n = 0; n < DEPTH; n++) if (how == PUSH && depth == n) stack[17 * n +: 17] <= total;
    if (!valid || how == PUSH && depth == DEPTH) depth <= 0;
    else if (how == PUSH) depth <= depth + 1;
    else if (how == POP && depth != 0) depth <= depth - 1;
end

wire by_loss = relies[in_mode] && lost, bars = lost && count != 0;
wire [31:0] outputs = valid ? row[ROW.outputs] : 0;
reg [68 * 2 - 1:0] verdicts = 0;
always @(posedge clk) verdicts <= {verdicts, known || !valid, valid && row[ROW.last], bars, by_loss,
    row[ROW.emit] && next_result || by_loss ? outputs : 32'd0,
    row[ROW.holds] && next_result || out_of_step || bars ? outputs : 32'd0};
wire is_defined, passed, barring, is_by_loss;
wire [31:0] inhibit, hold;
assign {is_defined, passed, barring, is_by_loss, inhibit, hold} = verdicts[68 +: 68];

reg was_reset = 1;
always @(posedge clk) was_reset <= node.reset;

always @* if (!was_reset) begin
    if (is_defined || is_by_loss) inhibits: assert (node.engine.LANE.o__inhibit == inhibit);
    if (is_defined) holds: assert (node.engine.LANE.o__hold == hold);
    ends_the_pass: assert (node.engine.LANE.o__passed == passed);
    bars_for_a_lost_fault: assert (node.engine.outputs.lanes__1__bars == barring || !LATENCY);
end

// Lemmas: each stage of the lane has what the reference has.
always @* begin
    if (LATENCY) assert (waiting == {
        node.engine.network.valid_4, node.engine.network.row_4,
        node.engine.network.valid_3, node.engine.network.row_3,
        node.engine.network.valid_2, node.engine.network.row_2,
        node.engine.network.valid_1, node.engine.network.row_1});
    assert (node.engine.LANE.hits == hits && node.engine.LANE.count == of_128);
    for (int n = 0; n < 16; n++) assert (of_8[4 * n +: 4] == {node.engine.LANE.ones_0_3[n],
        node.engine.LANE.ones_0_2[n], node.engine.LANE.ones_0_1[n], node.engine.LANE.ones_0_0[n]});
    for (int n = 0; n < 8; n++) assert (of_16[5 * n +: 5] == {node.engine.LANE.ones_1_4[n],
        node.engine.LANE.ones_1_3[n], node.engine.LANE.ones_1_2[n], node.engine.LANE.ones_1_1[n],
        node.engine.LANE.ones_1_0[n]});
    for (int n = 0; n < 4; n++) assert (of_32[6 * n +: 6] == {node.engine.LANE.ones_2_5[n],
        node.engine.LANE.ones_2_4[n], node.engine.LANE.ones_2_3[n], node.engine.LANE.ones_2_2[n],
        node.engine.LANE.ones_2_1[n], node.engine.LANE.ones_2_0[n]});
    assert (node.engine.LANE.addend == addend[15:0] && depth <= DEPTH);
    if (total[16]) assert (node.engine.LANE.total == total[15:0]);
    if (total[16]) assert (result == (!total[15] ^ node.engine.LANE.done_1.invert));
    for (int n = 0; n < DEPTH; n++) if (n < depth && entry(depth - 1 - n) >> 16)
        assert (node.engine.LANE.stack[16 * n +: 16] == 16'(entry(depth - 1 - n)));

    fills_the_stack: cover (depth == DEPTH && how == POP && known && row[ROW.carry] && result);
    counts_a_vote: cover (known && count == 3 && bias == 16'hfffd && row[ROW.emit] && outputs != 0);
    holds_alone: cover (is_defined && hold != 0 && inhibit == 0 && !barring);
end
