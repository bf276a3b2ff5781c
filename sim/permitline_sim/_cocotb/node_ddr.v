// The node at its RGMII pins, with behavioural models of the 7-series DDR registers.

module node_ddr (
    input wire clk,
    input wire rst,
    // For the bench's monitors: `clk` as a PHY delays it, into the middle of the transmit data.
    input wire phy_tx_clk,
    output wire tx_clk,
    output wire slow,
    input wire port0_rx_clk,
    input wire [3:0] port0_rxd,
    input wire port0_rx_ctl,
    output wire [3:0] port0_txd,
    output wire port0_tx_ctl,
    input wire port1_rx_clk,
    input wire [3:0] port1_rxd,
    input wire port1_rx_ctl,
    output wire [3:0] port1_txd,
    output wire port1_tx_ctl,
    input wire [127:0] inputs,
    output wire [31:0] permits,
    input wire [31:0] readback,
    output wire irq,
    input wire [19:0] s_axi_awaddr,
    input wire s_axi_awvalid,
    output wire s_axi_awready,
    input wire [31:0] s_axi_wdata,
    input wire [3:0] s_axi_wstrb,
    input wire s_axi_wvalid,
    output wire s_axi_wready,
    output wire [1:0] s_axi_bresp,
    output wire s_axi_bvalid,
    input wire s_axi_bready,
    input wire [19:0] s_axi_araddr,
    input wire s_axi_arvalid,
    output wire s_axi_arready,
    output wire [31:0] s_axi_rdata,
    output wire [1:0] s_axi_rresp,
    output wire s_axi_rvalid,
    input wire s_axi_rready
);
    wire [4:0] port0_rx_rise, port0_rx_fall, port0_tx_rise, port0_tx_fall;
    wire [4:0] port1_rx_rise, port1_rx_fall, port1_tx_rise, port1_tx_fall;
    wire tx_clock_rise, tx_clock_fall;
    wire [4:0] clocks;

    assign tx_clk = clocks[0];
    ddr_out clock (clk, {4'b0, tx_clock_rise}, {4'b0, tx_clock_fall}, clocks);
    ddr_in in0 (port0_rx_clk, {port0_rx_ctl, port0_rxd}, port0_rx_rise, port0_rx_fall);
    ddr_in in1 (port1_rx_clk, {port1_rx_ctl, port1_rxd}, port1_rx_rise, port1_rx_fall);
    ddr_out out0 (clk, port0_tx_rise, port0_tx_fall, {port0_tx_ctl, port0_txd});
    ddr_out out1 (clk, port1_tx_rise, port1_tx_fall, {port1_tx_ctl, port1_txd});

    permitline_node node (.*);
endmodule

// IDDR, SAME_EDGE_PIPELINED: both halves of a clock appear together at the next rising edge.
module ddr_in (
    input wire clk,
    input wire [4:0] d,
    output reg [4:0] rise,
    output reg [4:0] fall
);
    reg [4:0] first, second;
    always @(posedge clk) {first, rise, fall} <= {d, first, second};
    always @(negedge clk) second <= d;
endmodule

// ODDR, SAME_EDGE: both halves are taken at a rising edge, which also shows the first.
module ddr_out (
    input wire clk,
    input wire [4:0] rise,
    input wire [4:0] fall,
    output wire [4:0] q
);
    // Each edge changes one register, so the pins have no glitch that would wake a monitor.
    reg [4:0] up, down, second;
    always @(posedge clk) {up, second} <= {rise ^ down, fall};
    always @(negedge clk) down <= second ^ up;
    assign q = up ^ down;
endmodule
