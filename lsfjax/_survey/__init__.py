"""What the coefficients show before any mesh is made: wells, tails, jumps, and how far states reach by WKB."""
