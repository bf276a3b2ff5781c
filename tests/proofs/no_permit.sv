// No permit while unconfigured, outside OPERATIONAL, after the watchdog or after a bad table row;
// and after any of these, none until a general reset.

localparam OPERATIONAL = 8'hfd, KICK = 32'h6b69636b;
wire enable = node.engine.csr__engine[0];
wire loaded = node.engine.loader.loaded;
wire general_reset = node.engine.csr__reset__strobe && node.engine.csr__reset__data[7] &&
    !node.engine.csr__reset__data[10];

// Bit n says that it was so n + 1 clocks ago.
reg [7:0] was_reset = '1, was_disabled = '1, was_unloaded = '1, was_not_operational = '1;
reg [7:0] was_discrepant = 0, was_asked = 0, was_spared = 0;
always @(posedge clk) begin
    was_reset <= {was_reset, rst};
    was_disabled <= {was_disabled, !enable};
    was_unloaded <= {was_unloaded, !loaded};
    was_not_operational <= {was_not_operational, node.link.csr__nmt_state != OPERATIONAL};
    was_discrepant <= {was_discrepant, node.engine.csr__discrepancy != 0};
    was_asked <= {was_asked, general_reset};
    was_spared <= {was_spared, node.engine.csr__node_onsets__value[1]};
end

// The watchdog's time is at most `limit`, which may be any 32-bit number.
(* anyconst *) reg [31:0] limit;
always @* assume (node.engine.supervisor.watchdog_clocks <= limit);
wire kick = node.engine.csr__watchdog__strobe && node.engine.csr__watchdog__data == KICK;
reg [33:0] unkicked = 0;
always @(posedge clk) unkicked <= kick || !loaded ? 0 : unkicked + !unkicked[33];
wire alive = node.engine.supervisor.alive;
wire [31:0] left = node.engine.supervisor.left;
wire overdue = unkicked > limit + 34'd6;

// The check of a rule row, worked out afresh from the words that the memories gave.
function automatic [31:0] fold(input [255:0] words);
    fold = 0;
    for (int n = 0; n < 8; n++) fold ^= words[32 * n +: 32];
endfunction
reg [9:0] local_1, local_2, network_1, network_2;
reg [31:0] seal;
always @(posedge clk) begin
    {local_2, local_1} <= {local_1, node.engine.local.table.index};
    {network_2, network_1} <= {network_1, node.engine.network.table.index};
    seal <= node.engine.csr__seal | 32'h80000000;
end
wire bad_row =
    node.engine.local.fetching[2] &&
    fold({node.engine.local.table.check, node.engine.local.table.row}) != (seal ^ local_2) ||
    node.engine.network.fetching[2] &&
    fold({node.engine.network.table.check, node.engine.network.table.row}) != (seal ^ network_2);
reg [6:0] was_bad = 0;
always @(posedge clk) was_bad <= {was_bad, bad_row};

wire stopped = node.engine.supervisor.stopped;
reg [1:0] was_stopped = '1;
always @(posedge clk) was_stopped <= {was_stopped, stopped};
reg ever_permitted = 0;
always @(posedge clk) ever_permitted <= ever_permitted || permits != 0;

// A witness with the smallest tables is enough, and far quicker to find: one empty row in each lane,
// output 0 in use and a watchdog of 4 clocks.
`ifdef COVER
reg [223:0] empty;
always @* begin
    empty = 0;
    empty[ROW.last] = 1;
    assume (!rst && enable && node.engine.csr__seal == 0 && limit == 4);
    if (!was_reset[1]) begin
        assume (node.engine.local.table.row == empty && node.engine.network.table.row == empty);
        assume (node.engine.loader.table.row == {32'd0, 32'd4, 32'd1, 32'd0});
    end
end
`endif

always @* begin
    in_reset: assert (!was_reset[1] || permits == 0);
    disabled: assert (!was_disabled[3] || permits == 0);
    settings_not_loaded: assert (!was_unloaded[3] || permits == 0);
    not_operational: assert (!was_not_operational[4] || permits == 0);
    read_back_differs: assert (!was_discrepant[3] || permits == 0);
    after_the_watchdog: assert (!overdue || permits == 0);
    after_a_bad_row: assert (!was_bad[6] || permits == 0);

    stop_inhibits: assert (!was_stopped[1] || permits == 0);
    stop_needs_a_reset: assert (stopped || !was_stopped[0] || was_asked[6] && !was_spared[4]);

    // Lemmas: the watchdog has no more left than the time since the kick allows.
    assert (unkicked <= 34'h200000000);
    assert (!alive || left + unkicked <= limit + 34'd2);
    assert (!alive || left <= limit);
    assert (!(node.engine.supervisor.owed && loaded) || unkicked <= 1);

    permits_and_then_times_out: cover (ever_permitted && overdue);
    permits_and_then_meets_a_bad_row: cover (permits != 0 && was_bad[5]);
    permits_and_then_leaves_operational: cover (permits != 0 && was_not_operational[3]);
end
