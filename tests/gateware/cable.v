// Two links joined by bare wires, so that to each the models on the other are its design.

module cable (
    input wire clk,
    input wire [7:0] a_rxd,
    input wire [3:0] a_rx_nibble,
    input wire a_rx_dv,
    input wire a_rx_er,
    output wire [7:0] a_txd,
    output wire [3:0] a_tx_nibble,
    output wire a_tx_en,
    output wire a_tx_er,
    input wire [7:0] b_rxd,
    input wire [3:0] b_rx_nibble,
    input wire b_rx_dv,
    input wire b_rx_er,
    output wire [7:0] b_txd,
    output wire [3:0] b_tx_nibble,
    output wire b_tx_en,
    output wire b_tx_er
);
    assign {a_txd, a_tx_nibble, a_tx_en, a_tx_er} = {b_rxd, b_rx_nibble, b_rx_dv, b_rx_er};
    assign {b_txd, b_tx_nibble, b_tx_en, b_tx_er} = {a_rxd, a_rx_nibble, a_rx_dv, a_rx_er};
endmodule
