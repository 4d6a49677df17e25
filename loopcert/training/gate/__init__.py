"""The gate, which keeps uncertified weights from the plant."""
