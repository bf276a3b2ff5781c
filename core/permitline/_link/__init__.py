"""The link between an MN and its host, without sockets or clocks. docs/link.md describes it.

Both ends take datagrams and a monotonic time, and give back datagrams to send:

    server.receive(datagram, address, now_ns)       client.receive(datagram, now_ns)
    server.poll(now_ns)                             client.poll(now_ns)
"""
