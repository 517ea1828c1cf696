"""One narrow device protocol: files, block devices, NBD exports and models."""
