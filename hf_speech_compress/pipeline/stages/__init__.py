"""One kind of stage a file. Each holds its options, checks them on configs alone, and runs itself."""
