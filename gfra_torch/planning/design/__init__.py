"""Choosing a site's pilots and powers by gradient descent through the kernel."""
