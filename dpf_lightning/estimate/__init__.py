"""Error bars: removing the flow's bias, and looking for what the flow missed."""
