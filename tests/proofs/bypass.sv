// An operator bypass ends: BYPASS_TIME rounds of 128 clocks after it is stored, and at most two more
// for the news to reach the input. No input is bypassed that the ARM did not name.

(* anyconst *) reg [6:0] channel;
wire [6:0] index = node.engine.bypass.index;
wire in_reset = node.reset;
// Clocks since the channel's timer was read.
wire [6:0] phase = index - channel;

// One reset, at power-up: a later one only ends bypasses, which the cocotb tests show.
always @* assume (!rst);

// The memory returns what was last written, for this channel alone; at first, anything.
reg [40:0] stored;
reg [40:0] stored_1, stored_2;
reg [6:0] index_1 = 0, index_2 = 0;
wire writing = node.engine.bypass.write__addr == channel;
always @(posedge clk) begin
    if (writing) stored <= node.engine.bypass.write__data;
    {stored_2, stored_1, index_2, index_1} <= {stored_1, stored, index_1, index};
end
always @* if (index_2 == channel) assume (node.engine.bypass.timer == stored_2);

// What the ARM last gave this channel, counted down once a round by the proof itself.
reg [6:0] named = 0;
reg [6:0] named_1 = 0;
reg [39:0] allowed = 0;
wire given = node.engine.bypass.hit && phase == 3;
always @(posedge clk) begin
    if (node.engine.csr__bypass_set__strobe) named <= node.engine.csr__bypass_set__data;
    named_1 <= named;
    if (given) allowed <= node.engine.csr__bypass_time;
    else if (phase == 3 && allowed != 0) allowed <= allowed - 1;
end
reg [8:0] over_for = 0;
always @(posedge clk) over_for <= allowed != 0 ? 0 : over_for + !over_for[8];

wire active = node.engine.bypass.active[channel];
wire [1:0] rounds = node.engine.bypass.rounds;
reg ever_active = 0;
always @(posedge clk) ever_active <= ever_active || active;

// Since the timer was judged, and since the round's end.
wire [6:0] judged = phase - 4;
wire [6:0] in_round = index - 4;

always @* begin
    it_ends: assert (!over_for[8] || !active);
    only_where_asked: assert (!given || named_1 == channel);

    // Lemmas.
    assert (rounds != 2'b10 && over_for <= 256);
    assert (!in_reset || index == 0 && rounds == 0);
    assert (!node.engine.bypass.pending || node.engine.bypass.turn == 7'(named + 2));
    assert (rounds[1] || !active && allowed == 0);
    if ((rounds[1] || rounds[0] && in_round >= channel) && phase != 4 && phase != 5)
        assert (stored[39:0] <= allowed);
    if (allowed == 0 && over_for > judged) assert (!node.engine.bypass.gathered[~judged]);
    if (allowed == 0 && over_for > in_round + 9'd127 - channel + 1) assert (!active);

    begins_and_ends: cover (ever_active && !active);
end
