"""Traces, workloads and runs of the real engine in virtual time."""
