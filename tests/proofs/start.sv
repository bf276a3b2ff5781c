// An input that is unhealthy when the engine is enabled is faulted by the time that the settings
// count as loaded, whatever its filter.

localparam HEALTHY = 0, FILTER_CLASS = 3, ROUND = 17;
// Clocks after enabling: the class is in place, the first round is over, and the second.
localparam CLASS_AT = 12, ONCE_AT = 23, LOADED_AT = ONCE_AT + ROUND;
(* anyconst *) reg [6:0] channel;
(* anyconst *) reg healthy;
(* anyconst *) reg [2:0] filter_class;

wire enable = node.engine.csr__engine[0];
wire loaded = node.engine.loader.loaded;
wire failed = node.engine.loader.failed;

// The table gives the same polarity and class each time that it is read.
wire [4:0] index = node.engine.loader.index_2;
wire bit_read = node.engine.loader.table.row[channel];
always @* begin
    if (index == HEALTHY) assume (bit_read == healthy);
    for (int n = 0; n < 3; n++) if (index == FILTER_CLASS + n) assume (bit_read == filter_class[n]);
end

// The engine is enabled after at least 8 clocks of rest, and not in reset.
reg [3:0] rested = 0;
reg [5:0] age = 0;
reg stayed_unhealthy = 0;
wire unhealthy = inputs[channel] != healthy && !node.engine.filter.replaced[channel];
always @(posedge clk) begin
    rested <= enable ? 0 : rested + !rested[3];
    age <= enable ? age + (age != LOADED_AT + 1) : 0;
    stayed_unhealthy <= unhealthy && (stayed_unhealthy || age == 0);
end
always @* if (enable) assume (!node.reset && (age != 0 || rested[3]));

wire once = node.engine.loader.once;
wire [3:0] in_place = {node.engine.loader.setting_5[channel], node.engine.loader.setting_4[channel],
    node.engine.loader.setting_3[channel], node.engine.loader.setting_0[channel]};
wire [3:0] count = {node.engine.filter.count_3[channel], node.engine.filter.count_2[channel],
    node.engine.filter.count_1[channel], node.engine.filter.count_0[channel]};

always @* begin
    if (loaded && age == LOADED_AT && stayed_unhealthy)
        faulted_at_once: assert (node.engine.latches.live[channel]);
    loaded_no_earlier: assert (age >= LOADED_AT || !loaded);
    nor_later: assert (age < LOADED_AT || loaded || failed);

    // Lemmas.
    assert (age <= LOADED_AT + 1 && rested <= 8 && (rested == 0 || age == 0));
    assert (age > LOADED_AT || node.engine.loader.turn == age % ROUND);
    assert (age < ONCE_AT ? !once : once || failed);
    if (age >= CLASS_AT && (once || !failed)) begin
        assert (in_place == {filter_class, healthy});
        if (stayed_unhealthy && filter_class != 0 && age <= LOADED_AT)
            assert (count == 15 || count + CLASS_AT + 1 >= age);
    end

    with_a_filter: cover (loaded && age == LOADED_AT && stayed_unhealthy && filter_class == 5);
end
