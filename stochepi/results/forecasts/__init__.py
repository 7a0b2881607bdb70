"""What a forecast holds besides its paths: draws of what would be reported, and tables of them."""
