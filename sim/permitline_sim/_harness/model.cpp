// The Verilated node behind the interface of model.h.
#include "model.h"

#include <memory>

#include "Vnode.h"
#if VM_TRACE
#include "verilated_vcd_c.h"
#endif

namespace {

struct Context : VerilatedContext {
    Context() {
        // The default is a pool of idle threads for every node.
        threads(1);
        traceEverOn(VM_TRACE);
    }
};

class VerilatedNode final : public Model {
public:
    VerilatedNode() {
        pins.clk = &top_.clk;
        pins.rst = &top_.rst;
        pins.port[0] = {&top_.port0_rx_clk, &top_.port0_rx_rise, &top_.port0_rx_fall,
                        &top_.port0_tx_rise, &top_.port0_tx_fall};
        pins.port[1] = {&top_.port1_rx_clk, &top_.port1_rx_rise, &top_.port1_rx_fall,
                        &top_.port1_tx_rise, &top_.port1_tx_fall};
        pins.inputs = top_.inputs.data();
        pins.readback = &top_.readback;
        pins.permits = &top_.permits;
        pins.irq = &top_.irq;
#define AXI(name) pins.axi.name = &top_.s_axi_##name
        AXI(awaddr), AXI(awvalid), AXI(awready);
        AXI(wdata), AXI(wvalid), AXI(wready);
        AXI(bresp), AXI(bvalid);
        AXI(araddr), AXI(arvalid), AXI(arready);
        AXI(rdata), AXI(rresp), AXI(rvalid);
#undef AXI
    }

    ~VerilatedNode() override {
        // Verilator's destructors use the thread's current context, which may be a dead node's.
        Verilated::threadContextp(&context_);
        close_trace();
    }

    void eval() override { top_.eval_step(); }

#if VM_TRACE
    void open_trace(const char *path) override {
        Verilated::threadContextp(&context_);
        trace_ = std::make_unique<VerilatedVcdC>();
        top_.trace(trace_.get(), 99);
        trace_->open(path);
    }

    void dump(uint64_t time_ps) override {
        if (trace_) trace_->dump(time_ps);
    }

    void close_trace() override { trace_.reset(); }
#endif

private:
    Context context_;
    Vnode top_{&context_, "node"};
#if VM_TRACE
    std::unique_ptr<VerilatedVcdC> trace_;
#endif
};

}  // namespace

EXPORT Model *pl_new_model() { return new VerilatedNode; }
