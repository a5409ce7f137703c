"""Finding changes by sums that the warehouse computes, with no rows sent."""
