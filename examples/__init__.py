"""Complete apps. The tests run each of them."""
