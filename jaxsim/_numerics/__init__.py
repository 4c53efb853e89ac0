"""Special functions, sums, roots and tails that keep their digits in float32."""
