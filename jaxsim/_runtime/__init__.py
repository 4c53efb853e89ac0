"""Arguments, random bits, the masked loops, block sizes and progress."""
