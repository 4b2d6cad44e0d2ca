"""Following a device through time: what changed, where and when."""
