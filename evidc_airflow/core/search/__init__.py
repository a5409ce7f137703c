"""The EviDC algorithm, on integer codes and bit masks."""
