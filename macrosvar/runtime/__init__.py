"""The process and the machine: precision, compiling, devices and cores, memory, atomic writes and progress."""
