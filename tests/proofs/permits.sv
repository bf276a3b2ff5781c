// Any verdict drops the pin in the next clock. It rises only after each lane has ended five passes,
// and so run four whole ones, in which nothing inhibited or held the output.

localparam PASSES = 5, PATIENCE_TICKS = 15;
(* anyconst *) reg [4:0] out;
(* anyconst *) reg wired;
always @* assume (node.engine.outputs.settings__travel.wired[out] == wired);

wire pin = permits[out], in_reset = node.reset;
wire local_inhibit = node.engine.local.o__inhibit[out];
wire inhibited = local_inhibit || node.engine.network.o__inhibit[out] || !node.engine.outputs.allowed[out];
wire held = node.engine.local.o__hold[out] || node.engine.network.o__hold[out];
wire [1:0] passed = {node.engine.network.o__passed, node.engine.local.o__passed};
wire epoch = node.engine.outputs.epoch;

reg was_pin = 0, was_inhibited = 0, was_on_release = 0, was_reset = 1;
reg [1:0] was_released = 0;
always @(posedge clk) begin
    {was_pin, was_inhibited, was_reset} <= {pin, inhibited, in_reset};
    was_on_release <= node.engine.csr__on_release[out];
    was_released <= {was_released, node.engine.csr__release__strobe && node.engine.csr__release__data[out]};
end

// Turns since the output last fell, the local lane inhibited it or the mode changed.
reg [1:0] turns = 3;
wire cause = was_pin && !pin || local_inhibit || node.engine.latches.o__new_mode;
always @(posedge clk) turns <= in_reset ? 3 : cause ? 0 : turns + (node.engine.outputs.turn && turns != 3);

// A fault of a lost source bars until a reset. For two epochs after one, verdicts may predate it.
reg barred = 0;
reg [1:0] epochs = 2;
always @(posedge clk) begin
    epochs <= in_reset ? 2 : node.engine.outputs.reset ? 0 : epochs + (epoch && epochs != 2);
    barred <= !in_reset && epochs == 2 &&
        (barred || node.engine.network.o__bars && node.engine.network.o__hold[out]);
end

// Those two act a clock late. Then the passes of each lane, and the ticks, since anything did.
reg waits = 0;
reg [2:0] quiet_0 = 0, quiet_1 = 0;
reg [3:0] ticks = 0;
reg [1:0] was_quiet = 0, was_patient = 0;
wire stirred = inhibited || held || waits;
always @(posedge clk) begin
    waits <= turns < 2 + wired || barred;
    quiet_0 <= stirred ? 0 : quiet_0 + (passed[0] && quiet_0 != PASSES);
    quiet_1 <= stirred ? 0 : quiet_1 + (passed[1] && quiet_1 != PASSES);
    ticks <= stirred ? 0 : ticks + (node.engine.outputs.tick_1 && ticks != PATIENCE_TICKS);
    was_quiet <= {quiet_1 == PASSES, quiet_0 == PASSES};
    was_patient <= ticks == PATIENCE_TICKS;
end

wire rises = pin && !was_pin;
wire clean = node.engine.outputs.clean[out];
wire [4:0] passes_0 = node.engine.outputs.passes_0, passes_1 = node.engine.outputs.passes_1;
wire [2:0] lingering = {node.engine.outputs.lingering_2[out], node.engine.outputs.lingering_1[out],
    node.engine.outputs.lingering_0[out]};
wire [3:0] waited = {node.engine.outputs.waited_3[out], node.engine.outputs.waited_2[out],
    node.engine.outputs.waited_1[out], node.engine.outputs.waited_0[out]};
always @* begin
    a_verdict_drops_it: assert (!was_inhibited || !pin);
    nothing_else_does: assert (pin || !was_pin || was_inhibited || was_reset);
    if (rises) begin
        after_quiet_passes: assert (was_quiet == 2'b11);
        behind_a_wire_with_patience: assert (!wired || was_patient);
        on_release_only_if_released: assert (!was_on_release || was_released[1]);
    end

    // Lemmas.
    assert (quiet_0 <= PASSES && quiet_1 <= PASSES && epochs != 3 && waited <= ticks);
    assert ((passes_0 & passes_0 + 5'd1) == 0 && (passes_1 & passes_1 + 5'd1) == 0);
    assert (!epoch || passes_0[4] && passes_1[4]);
    assert (turns == 3 || lingering[turns]);
    assert (node.engine.outputs.clearing == 2'b11 >> epochs);
    assert (node.engine.outputs.barred[out] == barred);
    if (clean) assert (passes_0 >> quiet_0 == 0 && passes_1 >> quiet_1 == 0);
    if (clean && wired && passes_0 != 0) assert (ticks == PATIENCE_TICKS);
    if (node.engine.csr__waiting[out])
        assert (quiet_0 == PASSES && quiet_1 == PASSES && (!wired || ticks == PATIENCE_TICKS));

    returns_behind_a_wire: cover (rises && wired);
    returns_by_release: cover (rises && was_on_release);
    lingers: cover (turns == 1 && epoch && !pin);
    is_barred_while_the_lanes_permit: cover (barred && epoch && !inhibited && !held);
end
