"""The pieces of scripts/decode_wpk.py."""
