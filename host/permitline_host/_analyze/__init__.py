"""The capture analyser: files to packets, packets to frames, frames to figures."""
