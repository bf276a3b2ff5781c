// A small POWERLINK controlled node on GMII, with four bytes of process data each way.
// It stands for a design of your own. It has no SDO server, and is no part of Permitline's node.

module my_cn #(
    parameter [7:0] NODE_ID = 8'd7,
    // Clocks without a SoC after which the node leaves the cycle.
    parameter SOC_TIMEOUT = 6000,
    // A deliberate fault. 1: RD before OPERATIONAL. 2: the FCS of requests is not checked.
    // 3: answers come later than stated. 4: OPERATIONAL without StartNode.
    parameter BUG = 0
) (
    input wire clk,  // 125 MHz, for both directions
    input wire rst,
    input wire [7:0] rxd,
    input wire rx_dv,
    input wire rx_er,
    output reg [7:0] txd,
    output reg tx_en,
    input wire [31:0] sensors,
    output reg [31:0] actuators
);
    localparam [7:0] SOC = 8'h01, PREQ = 8'h03, PRES = 8'h04, SOA = 8'h05, ASND = 8'h06;
    localparam [7:0] IDENT = 8'd1, STATUS = 8'd2, NMT_COMMAND = 8'd4;
    localparam [7:0] NOT_ACTIVE = 8'h1C, PRE_OP_1 = 8'h1D, PRE_OP_2 = 8'h5D;
    localparam [7:0] READY = 8'h6D, OPERATIONAL = 8'hFD, STOPPED = 8'h4D;
    localparam [7:0] PAYLOAD_BYTES = 8'd4, STATED_LATENCY_NS = 8'd160;
    localparam [7:0] PAUSE = BUG == 3 ? 8'd40 : 8'd14;

    function [31:0] crc_after(input [31:0] crc, input [7:0] data);
        integer i;
        begin
            crc_after = crc ^ {24'd0, data};
            for (i = 0; i < 8; i = i + 1)
                crc_after = (crc_after >> 1) ^ (crc_after[0] ? 32'hEDB88320 : 32'd0);
        end
    endfunction

    // Receiving: keep the bytes that matter, and act on none before the FCS is known.

    reg in_frame, spoilt;
    reg [10:0] rx_count;
    reg [31:0] rx_crc, payload;
    reg [15:0] ethertype, size;
    reg [7:0] message, destination, service, flags, request, target;

    always @(posedge clk)
        if (rst || !rx_dv) begin
            {in_frame, spoilt, rx_count} <= 0;
            rx_crc <= 32'hFFFFFFFF;
        end else if (!in_frame) begin
            in_frame <= rxd == 8'hD5;
        end else begin
            spoilt <= spoilt || rx_er || rx_count == 11'd1518;
            rx_count <= rx_count + 11'd1;
            rx_crc <= crc_after(rx_crc, rxd);
            case (rx_count)
                12, 13: ethertype <= {ethertype[7:0], rxd};
                14: message <= {1'b0, rxd[6:0]};
                15: destination <= rxd;
                17: service <= rxd;
                18: flags <= rxd;  // In an NMT command, the command.
                20: request <= rxd;
                21: target <= rxd;
                22, 23: size <= {rxd, size[15:8]};
                24, 25, 26, 27: payload <= {rxd, payload[31:8]};
                default: ;
            endcase
        end

    wire fcs_is_right = rx_crc == 32'hDEBB20E3 || BUG == 2;
    wire ended = in_frame && !rx_dv && rx_count >= 11'd64;
    wire good = ended && !spoilt && fcs_is_right && ethertype == 16'h88AB;
    wire got_soc = good && message == SOC;
    wire got_soa = good && message == SOA;
    wire got_preq = good && message == PREQ && destination == NODE_ID;
    wire got_command = good && message == ASND && service == NMT_COMMAND
        && (destination == NODE_ID || destination == 8'd255);

    // The NMT state machine.

    reg [7:0] state;
    reg [31:0] silence;
    wire cyclic = state == PRE_OP_2 || state == READY || state == OPERATIONAL;

    always @(posedge clk) begin
        silence <= got_soc || !(cyclic || state == STOPPED) ? 32'd0 : silence + 32'd1;
        if (rst) state <= NOT_ACTIVE;
        else if (silence == SOC_TIMEOUT) state <= PRE_OP_1;
        else if (state == NOT_ACTIVE && (got_soc || got_soa)) state <= PRE_OP_1;
        else if (state == PRE_OP_1 && got_soc) state <= PRE_OP_2;
        else if (got_command)
            case (flags)
                8'h21: if (state == READY) state <= OPERATIONAL;
                8'h22: if (cyclic) state <= STOPPED;
                8'h23: if (state == OPERATIONAL || state == STOPPED) state <= PRE_OP_2;
                8'h24: if (state == PRE_OP_2) state <= BUG == 4 ? OPERATIONAL : READY;
                8'h28, 8'h29, 8'h2A, 8'h2B: state <= NOT_ACTIVE;
                default: ;
            endcase
    end

    always @(posedge clk)
        if (rst || state != OPERATIONAL) actuators <= 0;
        else if (got_preq) actuators <= flags[0] && size >= {8'd0, PAYLOAD_BYTES} ? payload : 32'd0;

    // Sending. `answer` is IDENT, STATUS, or 0 for a PRes.

    reg busy, exception_clear;
    reg [7:0] answer, pause, tx_count, next_byte;
    reg [31:0] tx_crc, sampled;
    wire invited = got_soa && target == NODE_ID && (request == IDENT || request == STATUS);
    wire [7:0] length = answer == IDENT ? 8'd176 : answer == STATUS ? 8'd72 : 8'd60;
    wire [7:0] offset = tx_count - 8'd8;
    wire ready = state == OPERATIONAL || BUG == 1;

    always @* begin
        next_byte = 8'h00;
        case (offset)
            0: next_byte = 8'h01;
            1: next_byte = 8'h11;
            2: next_byte = 8'h1E;
            5: next_byte = answer == 0 ? 8'h02 : 8'h04;
            6: next_byte = 8'h02;
            11, 16: next_byte = NODE_ID;
            12: next_byte = 8'h88;
            13: next_byte = 8'hAB;
            14: next_byte = answer == 0 ? PRES : ASND;
            15: next_byte = 8'd255;
            default: ;
        endcase
        if (answer == 0)
            case (offset)
                17: next_byte = state;
                18: next_byte = {7'd0, ready};
                22: next_byte = PAYLOAD_BYTES;
                24, 25, 26, 27: next_byte = sampled[8*offset[1:0]+:8];
                default: ;
            endcase
        else if (offset == 17) next_byte = answer;
        else if (offset == 20) next_byte = state;
        else if (answer == STATUS && offset == 18) next_byte = {4'd0, exception_clear, 3'd0};
        else if (answer == IDENT)
            case (offset)
                22: next_byte = 8'h20;  // POWERLINK 2.0
                24: next_byte = 8'h01;  // Isochronous, and no other feature
                28: next_byte = 8'h2C;  // An MTU of 300
                29: next_byte = 8'h01;
                30, 32: next_byte = PAYLOAD_BYTES;
                34: next_byte = STATED_LATENCY_NS;
                48: next_byte = 8'h42;  // The product code
                default: ;
            endcase
    end

    always @(posedge clk) begin
        {tx_en, txd} <= 0;
        if (rst) begin
            busy <= 0;
        end else if (!busy) begin
            busy <= got_preq && cyclic || invited && state != NOT_ACTIVE;
            answer <= got_preq ? 8'd0 : request;
            exception_clear <= flags[1];
            sampled <= sensors;
            pause <= PAUSE;
            tx_count <= 0;
            tx_crc <= 32'hFFFFFFFF;
        end else if (pause != 0) begin
            pause <= pause - 8'd1;
        end else begin
            tx_en <= 1;
            tx_count <= tx_count + 8'd1;
            if (tx_count < 8) begin
                txd <= tx_count == 7 ? 8'hD5 : 8'h55;
            end else if (offset < length) begin
                txd <= next_byte;
                tx_crc <= crc_after(tx_crc, next_byte);
            end else begin
                txd <= ~tx_crc[7:0];
                tx_crc <= tx_crc >> 8;
                busy <= offset != length + 8'd3;
            end
        end
    end
endmodule
