"""What the CPU kernels are built from: the compiler call, threads and vector registers."""
