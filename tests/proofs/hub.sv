// The hub never sends a frame back to its source, and never splices two frames.

localparam VALID = 8;
wire [29:0] in = {node.hub.i__2, node.hub.i__1, node.hub.i__0};
wire [29:0] out = {node.hub.o__2, node.hub.o__1, node.hub.o__0};
wire [2:0] sending = {out[20 + VALID], out[10 + VALID], out[VALID]};
wire [2:0] owner = node.hub.owner;

reg [29:0] in_1 = 0, in_2 = 0;
reg [2:0] owner_1 = 0;
always @(posedge clk) {in_2, in_1, owner_1} <= {in_1, in, owner};

for (genvar port = 0; port < 3; port++) always @* begin
    if (owner[port]) begin
        // Never back.
        assert (sending == (3'b111 ^ 3'b001 << port));
        // Byte for byte.
        assert (
            out[10 * ((port + 1) % 3) +: 10] == in_1[10 * port +: 10] &&
            out[10 * ((port + 2) % 3) +: 10] == in_1[10 * port +: 10]);
        // From its first byte, after a gap.
        assert (owner_1[port] || owner_1 == 0 && !in_2[10 * port + VALID]);
    end
end

always @* begin
    nothing_from_nowhere: assert (owner != 0 || sending == 0);
    // Lemma.
    assert (!node.hub.free || owner == 0);

    repeats: cover (owner[1] && owner_1[1] && out[7:0] == 8'hd5);
    survives_a_collision: cover (owner[2] && node.hub.stat_collision[1]);
end
