"""The twin as a plant in service, for `permitline up`: a child process with real link servers.

The parent writes a JSON line for each request, and the child one for each answer.
"""
