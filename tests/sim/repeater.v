// A node simple enough to predict by hand, for testing the harness apart from the gateware.
// Each port repeats the other through one register on the receive clock and one on `clk`.
// Output n follows input n after a clock. Writing word 0 sets `irq`; word 1 reads `readback`;
// word 2 counts clocks since reset; word 14 answers with an error and word 15 never does.
module permitline_node(
    input clk, input rst,
    input port0_rx_clk, input [4:0] port0_rx_rise, input [4:0] port0_rx_fall,
    output reg [4:0] port0_tx_rise, output reg [4:0] port0_tx_fall,
    input port1_rx_clk, input [4:0] port1_rx_rise, input [4:0] port1_rx_fall,
    output reg [4:0] port1_tx_rise, output reg [4:0] port1_tx_fall,
    output slow, output tx_clock_rise, output tx_clock_fall,
    input [127:0] inputs, output reg [31:0] permits, input [31:0] readback, output irq,
    input [19:0] s_axi_awaddr, input s_axi_awvalid, output reg s_axi_awready,
    input [31:0] s_axi_wdata, input [3:0] s_axi_wstrb, input s_axi_wvalid, output s_axi_wready,
    output [1:0] s_axi_bresp, output reg s_axi_bvalid, input s_axi_bready,
    input [19:0] s_axi_araddr, input s_axi_arvalid, output reg s_axi_arready,
    output reg [31:0] s_axi_rdata, output reg [1:0] s_axi_rresp, output reg s_axi_rvalid,
    input s_axi_rready
);
    reg [9:0] received0, received1;
    reg [31:0] words [0:15];
    reg [31:0] clocks0, clocks1;
    wire [3:0] word = s_axi_araddr[5:2];
    integer n;

    assign {slow, tx_clock_rise, tx_clock_fall} = 3'b010;
    assign irq = words[0][0];
    assign s_axi_wready = s_axi_awready;
    assign s_axi_bresp = 0;

    always @(posedge port0_rx_clk) begin
        received0 <= {port0_rx_fall, port0_rx_rise};
        clocks0 <= clocks0 + 1;
    end
    always @(posedge port1_rx_clk) begin
        received1 <= {port1_rx_fall, port1_rx_rise};
        clocks1 <= clocks1 + 1;
    end

    always @(posedge clk) begin
        {port1_tx_fall, port1_tx_rise} <= received0;
        {port0_tx_fall, port0_tx_rise} <= received1;
        permits <= inputs[31:0];
        words[1] <= readback;
        words[2] <= words[2] + 1;
        words[3] <= clocks0 - words[2];
        words[4] <= clocks1 - words[2];

        s_axi_awready <= s_axi_awvalid && s_axi_wvalid && !s_axi_awready;
        if (s_axi_bready) s_axi_bvalid <= 0;
        if (s_axi_awready) begin
            words[s_axi_awaddr[5:2]] <= s_axi_wdata;
            s_axi_bvalid <= 1;
        end
        s_axi_arready <= s_axi_arvalid && !s_axi_arready && word != 15;
        if (s_axi_rready) s_axi_rvalid <= 0;
        if (s_axi_arready) begin
            s_axi_rdata <= words[word];
            s_axi_rresp <= word == 14 ? 2 : 0;
            s_axi_rvalid <= 1;
        end

        if (rst) begin
            for (n = 0; n < 16; n = n + 1) words[n] <= 0;
            {permits, s_axi_awready, s_axi_bvalid, s_axi_arready, s_axi_rvalid} <= 0;
        end
    end
endmodule
