// A row that reads this node's inputs sees every state that they had between the lane's last two
// snapshots, both included, and no other. A wide row takes what is unsettled from `wide` instead.

localparam LATENCY = VIEW_LATENCY, MAYBE = 0, SURELY = 1, UNSETTLED = 2;
(* anyconst *) reg [6:0] channel;

wire fault = node.engine.csr__latched[channel];
wire [3:0] mode = node.engine.record.mode[3:0];

// The network lane takes this node's inputs 3 clocks after its pulse, and answers a clock later.
wire [8:0] asked = {node.engine.LANE.view__source, node.engine.LANE.table.row[ROW.reading],
    node.engine.LANE.table.row[ROW.wide]};
reg [2:0] pulses = 0;
reg [35:0] earlier = 0;
always @(posedge clk) begin
    pulses <= {pulses, node.engine.LANE.view__snapshot};
    earlier <= {earlier, asked};
end
wire snapshot = LATENCY ? pulses[2] : node.engine.LANE.view__snapshot;
wire [5:0] source;
wire [1:0] reading;
wire wide;
assign {source, reading, wide} = LATENCY ? earlier[35:27] : asked;

// Since the last snapshot, and between the last two. A span with a reset in it is not judged.
reg had_fault = 0, had_health = 0, is_whole = 0;
reg was_faulted = 0, was_healthy = 0, was_whole = 0, last_fault = 0, last_wide = 0;
reg [3:0] last_mode = 0;
always @(posedge clk) begin
    had_fault <= fault || had_fault && !snapshot;
    had_health <= !fault || had_health && !snapshot;
    is_whole <= !node.reset && (snapshot || is_whole);
    if (snapshot) begin
        {was_faulted, was_healthy, was_whole} <= {had_fault || fault, had_health || !fault, is_whole};
        {last_fault, last_wide, last_mode} <= {fault, node.engine.carry.wide[channel], mode};
    end
end

wire [8:0] span = {was_faulted, was_healthy, was_whole, last_fault, last_wide, last_mode};
reg [8:0] span_1 = 0;
always @(posedge clk) span_1 <= span;
wire faulted, healthy, whole, at_end, unsettled_wide;
wire [3:0] of_mode;
assign {faulted, healthy, whole, at_end, unsettled_wide, of_mode} = LATENCY ? span_1 : span;

// No record is accepted for slot 0, which stands for "none" in a CHANNEL word.
always @* assume (!node.engine.network_image.status__known[0]);

wire counted = node.engine.LANE.view__faults[channel];
wire is_wide = LATENCY && wide;
always @* begin
    mode_is_the_snapshots: assert (node.engine.LANE.view__mode == of_mode);
    if (source == 0 && whole && !is_wide) begin
        if (reading == MAYBE) maybe_faulted: assert (counted == faulted);
        if (reading == SURELY) surely_faulted: assert (counted == !healthy);
        if (reading == UNSETTLED && LATENCY) unsettled: assert (counted == (faulted && healthy));
    end
    if (source == 0 && whole && is_wide) begin
        if (reading == MAYBE) maybe_wide: assert (counted == (at_end || unsettled_wide));
        if (reading == SURELY) surely_wide: assert (counted == (at_end && !unsettled_wide));
        if (reading == UNSETTLED) unsettled_if_wide: assert (counted == unsettled_wide);
    end
    if (source == 0 && whole && is_whole) in_step_with_itself: assert (node.engine.LANE.view__in_step);
    if (!LATENCY) others_are_lost: assert (node.engine.LANE.view__lost == (source != 0));

    // Lemmas.
    if (is_whole) begin
        assert (had_fault || had_health);
        assert (node.engine.LANE_image.changed[channel] == (fault ? had_health : had_fault));
    end
    assert (node.engine.LANE_image.taken.mode == last_mode);
    assert (node.engine.LANE_image.taken.faults[channel] == last_fault);
    if (was_whole) begin
        assert (last_fault ? was_faulted : was_healthy);
        assert (node.engine.LANE_image.taken.unsettled[channel] == (was_faulted && was_healthy));
    end
    assert (node.engine.network_image.taken_wide[channel] == last_wide || !LATENCY);
    assert (!node.engine.network_image.known[0]);

    sees_a_fault_that_is_over: cover (source == 0 && whole && !is_wide && !at_end && counted);
    sees_a_gap: cover (source == 0 && whole && !is_wide && at_end && reading == SURELY && !counted);
end
