// Behavioural models of the 7-series cells, in the modes that the top level uses. They have no
// delays: whether the chip meets the pins' timing is for Vivado to say.

module BUFG (input I, output O);
    assign O = I;
endmodule

module BUFIO (input I, output O);
    assign O = I;
endmodule

module BUFR #(parameter BUFR_DIVIDE = "1") (input I, input CE, input CLR, output O);
    assign O = BUFR_DIVIDE == "BYPASS" && I;
endmodule

module IOBUF (inout IO, input I, input T, output O);
    assign IO = T ? 1'bz : I;
    assign O = IO;
endmodule

module IDELAYCTRL (input REFCLK, input RST, output RDY);
    reg [3:0] age = 0;
    always @(posedge REFCLK or posedge RST) age <= RST ? 0 : {age[2:0], 1'b1};
    assign RDY = age[3];
endmodule

module IDELAYE2 #(
    parameter IDELAY_TYPE = "FIXED", DELAY_SRC = "IDATAIN", HIGH_PERFORMANCE_MODE = "FALSE",
    parameter IDELAY_VALUE = 0,
    parameter real REFCLK_FREQUENCY = 200.0
) (
    input C, CE, CINVCTRL, DATAIN, IDATAIN, INC, LD, LDPIPEEN, REGRST,
    input [4:0] CNTVALUEIN,
    output DATAOUT
);
    assign DATAOUT = DELAY_SRC == "IDATAIN" ? IDATAIN : DATAIN;
endmodule

module IDDR #(parameter DDR_CLK_EDGE = "OPPOSITE_EDGE") (input C, CE, D, R, S, output Q1, Q2);
    reg rise = 0, fall = 0, late_rise = 0, late_fall = 0;
    always @(posedge C) if (CE) {rise, late_rise, late_fall} <= {D, rise, fall};
    always @(negedge C) if (CE) fall <= D;
    assign Q1 = S | !R & (DDR_CLK_EDGE == "SAME_EDGE_PIPELINED" ? late_rise : rise);
    assign Q2 = S | !R & (DDR_CLK_EDGE == "OPPOSITE_EDGE" ? fall : late_fall);
endmodule

module ODDR #(parameter DDR_CLK_EDGE = "OPPOSITE_EDGE") (input C, CE, D1, D2, R, S, output Q);
    // Each edge changes one register, so that Q has no glitch.
    reg by_rise = 0, by_fall = 0, kept = 0;
    always @(posedge C) if (CE) {by_rise, kept} <= {D1 ^ by_fall, D2};
    always @(negedge C) if (CE) by_fall <= (DDR_CLK_EDGE == "SAME_EDGE" ? kept : D2) ^ by_rise;
    assign Q = S | !R & (by_rise ^ by_fall);
endmodule

// The bench toggles `tick` every 2 ns. A lost input stops the outputs until a reset.
module MMCME2_BASE #(
    parameter real CLKIN1_PERIOD = 0, CLKFBOUT_MULT_F = 5, CLKOUT0_DIVIDE_F = 1, CLKOUT1_PHASE = 0,
    parameter DIVCLK_DIVIDE = 1, CLKOUT1_DIVIDE = 1, CLKOUT2_DIVIDE = 1
) (
    input CLKIN1, CLKFBIN, PWRDWN, RST,
    output CLKFBOUT,
    output reg CLKOUT0 = 0, CLKOUT1 = 0, CLKOUT2 = 0, LOCKED = 0
);
    localparam real VCO_NS = CLKIN1_PERIOD * DIVCLK_DIVIDE / CLKFBOUT_MULT_F;
    localparam integer PERIOD0 = $rtoi(VCO_NS * CLKOUT0_DIVIDE_F / 2 + 0.5);
    localparam integer PERIOD1 = $rtoi(VCO_NS * CLKOUT1_DIVIDE / 2 + 0.5);
    localparam integer SHIFT1 = $rtoi(PERIOD1 * CLKOUT1_PHASE / 360 + 0.5);
    reg tick = 0, last = 0, lost = 0;
    integer now = 0, still = 0, age = 0;
    assign CLKFBOUT = CLKIN1;
    always @(posedge tick or negedge tick) begin
        last <= CLKIN1;
        still <= CLKIN1 == last ? still + 1 : 0;
        lost <= !RST && (lost || still > CLKIN1_PERIOD);
        age <= RST || lost || PWRDWN ? 0 : age + 1;
        LOCKED <= age > 100;
        if (age > 50) begin
            now <= now + 1;
            CLKOUT0 <= now % PERIOD0 < PERIOD0 / 2;
            CLKOUT1 <= (now + PERIOD1 - SHIFT1) % PERIOD1 < PERIOD1 / 2;
            CLKOUT2 <= !CLKOUT2;
        end
    end
endmodule
