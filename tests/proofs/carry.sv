// A change of an input stays unsettled in two PRes, and for wide rows until a third; a change of
// mode is carried likewise. Nothing is unsettled for longer, but for the overlap.

(* anyconst *) reg [6:0] channel;

wire sent = node.engine.record_taken;
wire tick = node.engine.carry.tick_1;
wire fault = node.engine.csr__latched[channel];
wire [3:0] mode = node.engine.record.mode[3:0];
wire settling = node.engine.record.mode[7];
wire unsettled = node.engine.carry.unsettled[channel];
wire wide = node.engine.network_image.wide[channel];

// The flag as a receiver finds it, and the other input that shares it in a short trailer.
wire is_long = node.engine.carry.settings__travel.long_trailer;
wire [6:0] place = is_long ? channel ^ 7'd64 : channel | 7'd64;
wire [6:0] twin = channel ^ 7'd64;
wire [127:0] flagged = node.engine.carry.settings__flagged;
reg [1:0] taken = 0, wanted = 0;
reg asked = 0, asked_1 = 0, expected = 0;
reg [3:0] byte_asked = 0;
always @(posedge clk) begin
    if (node.reset) taken <= 0;
    else if (sent) taken <= {node.engine.carry.unsettled[twin], unsettled};
    wanted <= taken & {flagged[twin], flagged[channel]};
    {asked, byte_asked} <= {node.engine.carry.trailer__read, ~node.engine.carry.trailer__left};
    asked_1 <= asked && byte_asked == place[6:3] && !node.reset;
    expected <= wanted[0] || !is_long && wanted[1];
end
wire flag = node.engine.carry.trailer__data[channel[2:0]];

reg was_fault = 0, was_reset = 1;
reg [3:0] was_mode = 0;
always @(posedge clk) {was_fault, was_mode, was_reset} <= {fault, mode, node.reset};
wire changed = fault != was_fault && !was_reset, new_mode = mode != was_mode && !was_reset;

// A change that reset makes is not carried, and the mode's takes some clocks to come through.
reg [2:0] since_reset = 0;
always @(posedge clk) since_reset <= node.reset ? 0 : since_reset + !since_reset[2];

// PRes and ticks since the last change, this clock not included. A PRes does not count if the
// change came after the second last tick.
reg [1:0] frames_before = 3, ticks_before = 2, mode_frames_before = 2;
wire [1:0] frames = changed ? 0 : frames_before;
wire [1:0] ticks = changed ? 0 : ticks_before;
wire [1:0] mode_frames = new_mode && since_reset[2] ? 0 : mode_frames_before;
reg [1:0] plain_before = 3;
wire [1:0] plain = changed ? 0 : plain_before;
always @(posedge clk) begin
    plain_before <= node.reset ? 3 : plain + (sent && plain != 3);
    frames_before <= node.reset ? 3 : frames + (sent && frames != 3 && ticks == 2);
    ticks_before <= node.reset ? 2 : ticks + (tick && ticks != 2);
    mode_frames_before <= node.reset ? 2 : mode_frames + (sent && mode_frames != 2);
end

wire [127:0] moved_on = node.engine.carry.sent_once[127:0] | node.engine.carry.sent_twice;
always @* begin
    two_frames_carry_it: assert (plain >= 2 || unsettled);
    wide_lasts_for_three: assert (plain == 3 || wide);
    the_overlap_adds_to_them: assert (frames >= 2 || unsettled);
    and_then_it_settles: assert ((frames < 2 || !unsettled) && (frames < 3 || !wide));
    two_frames_carry_a_mode: assert (mode_frames == 2 || settling);
    record_has_it: assert (node.engine.record.faults[channel] == (fault || unsettled));
    if (asked_1) flag_has_it: assert (flag == expected);

    // Lemmas.
    assert (ticks != 3 && mode_frames != 3 && frames <= plain && (ticks == 2 || frames == 0));
    assert (node.engine.carry.recent_0[channel] == (ticks == 0));
    assert (ticks == 0 || node.engine.carry.recent_1[channel] == (ticks == 1));
    assert (node.engine.carry.unsent[channel] == (frames == 0));
    assert (frames == 0 || node.engine.carry.sent_once[channel] == (frames == 1));
    assert (frames < 2 || node.engine.carry.sent_twice[channel] == (frames == 2));
    assert (mode_frames != 0 || node.engine.carry.unsent[128]);
    assert (taken == {moved_on[twin], moved_on[channel]});

    a_healthy_input_is_sent_twice: cover (!fault && asked_1 && flag && wanted == 1 && frames == 2);
    only_wide_is_left: cover (wide && !unsettled);
    a_third_frame_has_it: cover (plain == 2 && sent && unsettled);
    a_mode_is_carried: cover (mode_frames == 1);
end
