"""The step, its spread over devices, and the loop."""
