"""The readers of block traces. reader.py tells the formats apart."""
