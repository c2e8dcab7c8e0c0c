"""From loop nests to LLVM's text, and from that to machine code."""
