"""The curved candidates of `auto_qr`, and the result that holds them."""
