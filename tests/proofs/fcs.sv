// A frame with a bad FCS changes no process data: only a sound frame is committed, and until then
// its bytes go to a buffer that is neither the newest nor the one that the ARM holds.

wire [7:0] octet = node.receiver.i[7:0];
wire valid = node.receiver.i[8];
wire error = node.receiver.i[9];
wire in_reset = node.reset;
// High in every clock at 1 Gbit/s, and in one of ten at 100 Mbit/s. The bytes are what it picks.
wire take = node.receiver.take;

// A witness at one speed is enough, and far quicker to find.
`ifdef COVER
always @* assume (!node.receiver.slow);
`endif

// IEEE 802.3 clause 3.2.9, a bit at a time.
function automatic [31:0] advance(input [31:0] crc, input [7:0] data);
    advance = crc;
    for (int n = 0; n < 8; n++) advance = advance >> 1 ^ (advance[0] ^ data[n] ? 32'hedb88320 : 0);
endfunction

reg [31:0] crc = '1;
reg [11:0] length = 0;
reg in_frame = 0, damaged = 0;
always @(posedge clk) begin
    in_frame <= valid && !in_reset && (in_frame || octet == 8'hd5);
    damaged <= valid && !in_reset && (damaged || error);
    crc <= !in_frame ? '1 : take ? advance(crc, octet) : crc;
    length <= in_frame ? length + (take && !length[11]) : 0;
end
wire sound = in_frame && !valid && !damaged && crc == 32'hdebb20e3 && length >= 64 && length <= 1518;
reg [3:0] was_sound = 0;
always @(posedge clk) was_sound <= {was_sound, sound};

wire [12:0] base = node.link.process.channel[12:0];
wire [8:0] words = node.link.process.channel[21:13];
wire [1:0] spare = node.link.process.spare;
wire [12:0] start = base + (spare == 2 ? 2 * words : spare == 1 ? words : 0);
wire [12:0] place = node.link.process.store__addr - start;
wire [1:0] newest = node.link.process.peer[26:25];

wire receiving = node.receiver.fsm_state == 1;
reg [2:0] was_receiving = 0;
always @(posedge clk) was_receiving <= {was_receiving, receiving};
wire [10:0] index = node.receiver.o__index;
wire [9:0] room = node.link.process.room;

wire at_source = node.link.parser.at_16;
wire addressed = node.link.parser.o__addressed;
reg [5:0] choosing = 0;
reg chosen = 0;
always @(posedge clk) begin
    choosing <= in_reset ? 0 : {choosing, addressed};
    chosen <= !addressed && !in_reset && (chosen || choosing[5]);
end

always @* begin
    peer_word: assert (!node.link.process.commit__en || was_sound[2]);
    interlock_record: assert (!node.engine.sources.o__valid || was_sound[3]);
    interlock_sequence: assert (!node.engine.sources.remember__en || was_sound[3]);
    inbox: assert (!node.link.inbox.claimed_1 || was_sound[2]);
    cycle: assert (node.link.parser.o__got == 0 || was_sound[1]);
    if (node.link.process.store__en) only_the_spare_buffer: assert (place < words && spare != newest);

    // Lemmas: the MAC agrees with the model above, and the buffer is chosen before the payload.
    assert (node.receiver.symbol_error == damaged);
    if (receiving) begin
        assert (in_frame && node.receiver.check == crc);
        assert (index == 11'((length > 1518 ? 1518 : length) - 1));
        assert (node.receiver.long_enough == length >= 64);
        assert (node.receiver.full == length >= 1518 && node.receiver.too_long == length > 1518);
    end
    assert (node.receiver.fsm_state != 0 || !in_frame);
    assert (node.receiver.fsm_state != 3);
    if (at_source) assert (receiving ? index == 15 + node.receiver.o__valid : was_receiving[1:0] != 0);
    if (receiving && length > 16 && !at_source && !addressed && choosing == 0) assert (chosen);
    if (receiving && length == 17 && node.receiver.o__valid) assert (at_source);
    if (receiving && length == 16 && !node.receiver.o__valid) assert (at_source);
    if (node.link.process.in_payload) assert (chosen && (receiving ? length >= 24 : was_receiving != 0));
    if (chosen && !addressed) begin
        assert (spare != 3 && spare != newest);
        assert (room[9] ? room == 10'h3ff : room < words);
        assert (node.link.process.address == 13'(start + words - 1 - {{3{room[9]}}, room}));
    end

    stores_and_refuses: cover (node.receiver.stat[0] && node.link.process.store__en);
end
