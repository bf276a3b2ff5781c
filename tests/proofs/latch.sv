// A latch clears only by a reset while its cause is gone, and no fault is dropped unsent.

(* anyconst *) reg [6:0] channel;
(* anyconst *) reg [5:0] source;

wire strobe = node.engine.csr__reset__strobe;
wire [7:0] which = node.engine.csr__reset__data;
wire live = node.engine.latches.live[channel];
wire manual = node.engine.latches.settings__manual[channel];
wire bypassed = node.engine.latches.settings__mode_bypass[channel] ||
    node.engine.bypass.active[channel] && node.engine.latches.settings__bypassable[channel];
wire latched = node.engine.latches.latched[channel];
wire fault = node.engine.csr__latched[channel];
wire silent = node.engine.csr__silent[source];
wire lost = node.engine.csr__lost[source];

// Bit n says that it was so n + 1 clocks ago.
reg [3:0] was_reset = '1, was_asked = 0, was_general = 0;
reg was_bypassed = 1, was_active = 0, was_manual = 0, was_latched = 0, was_silent = 0, was_lost = 0;
wire active = live && !was_bypassed;
always @(posedge clk) begin
    was_reset <= {was_reset, rst};
    was_asked <= {was_asked, strobe && (which[7] || which[6:0] == channel)};
    was_general <= {was_general, strobe && which[7]};
    {was_bypassed, was_active, was_manual, was_latched} <= {bypassed, active, manual, latched};
    {was_silent, was_lost} <= {silent, lost};
end

// How many more PRes must carry the last fault.
reg [1:0] owed = 0;
wire sent = node.engine.record_taken;
always @(posedge clk)
    if (was_reset[0]) owed <= 0;
    else if (active) owed <= 2;
    else if (sent && owed != 0) owed <= owed - 1;

always @* if (!was_reset[1]) begin
    fault_latches: assert (!(was_active && was_manual) || latched);
    if (was_latched && was_manual && !latched)
        only_by_a_reset_while_healthy: assert (was_asked[2] && !was_active);
    latch_is_a_fault: assert (!was_latched || fault);
    two_frames_carry_it: assert (owed == 0 || fault && node.engine.record[channel]);

    loss_latches: assert (!was_silent || lost);
    if (was_lost && !lost) loss_only_by_a_general_reset: assert (was_general[3]);

    // Lemmas.
    assert (owed != 3);
    assert (owed != 2 || node.engine.latches.unsent[channel]);
    assert (owed != 1 || node.engine.latches.sent_once[channel]);

    clears: cover (was_latched && was_manual && !latched);
    resists_a_reset: cover (was_latched && was_asked[2] && latched);
end
