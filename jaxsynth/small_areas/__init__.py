"""What a synthesis says of each zone, and how far the truth may lie from it. Host arrays only."""
