"""What the commands that serve on ports of their own print."""


def printed_environment(process):
    """Of a process from `running`."""
    line = next(line for line in process.said.splitlines() if line.startswith("  export "))
    return dict(word.split("=") for word in line.split()[1:])


def login_link(process):
    """It is on the line after the one that `running` waits for."""
    return process.stdout.readline().split()[-1]
