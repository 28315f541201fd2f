"""Each private class: a summary that it feeds, a publisher, and a checkpoint. `dpstream` exports them."""
