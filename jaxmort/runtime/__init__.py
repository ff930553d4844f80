"""How programs are compiled, kept and run: devices, processes, chunks, memory and progress."""
