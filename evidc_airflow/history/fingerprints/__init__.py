"""Finding changes by hashes of the rows, for engines that read the table."""
