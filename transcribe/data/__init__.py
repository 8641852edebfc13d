"""Tables and dates as people save them."""
