// A table of n rows of any kind is run from its first row to its last, one a clock, every n + 2
// clocks, and each pass begins a clock after a snapshot.

localparam TO_VERDICT = VIEW_LATENCY + 8;
(* anyconst *) reg [9:0] last;

// A disabled or reset node permits nothing anyway; no_permit.sv shows that.
always @* assume (!rst && node.engine.csr__engine[0]);

// The row that the memory gives is that of the index of two clocks ago.
wire [9:0] index = node.engine.LANE.table.index;
wire [2:0] fetching = node.engine.LANE.fetching;
wire [223:0] row = node.engine.LANE.table.row;
reg [9:0] index_1 = 0, number = 0;
always @(posedge clk) {number, index_1} <= {index_1, index};
always @* if (fetching[2]) assume (row[ROW.last] == (number == last));

// The proof's own count of the clocks of a pass; its first two are the gap.
reg [1:0] age = 0;
reg [10:0] clock = 0;
reg [TO_VERDICT - 1:0] ended = 0;
wire at_last = clock == last + 11'd2;
always @(posedge clk) begin
    age <= age + !age[1];
    clock <= at_last || !age[1] ? 0 : clock + 1;
    ended <= {ended, at_last};
end

always @* begin
    one_row_a_clock: assert (fetching[2] == (clock >= 2) && (clock < 2 || number == clock - 2));
    a_snapshot_before_each_pass: assert (node.engine.LANE.view__snapshot == (clock == 1));
    asks_for_its_source: assert (node.engine.LANE.view__source == row[ROW.source]);
    says_when_it_has_passed: assert (node.engine.outputs.lanes__LANE_NUMBER__passed == ended[TO_VERDICT - 1]);

    // Lemmas.
    assert (age != 3 && clock <= last + 11'd2 && index == clock[9:0]);
    assert (node.reset == (age == 0) && (age[1] || clock == 0 && ended == 0));
    assert (fetching[1:0] == {clock >= 1, age[1]});

    goes_round: cover (last == 3 && ended[TO_VERDICT - 1] && clock != 0);
end
