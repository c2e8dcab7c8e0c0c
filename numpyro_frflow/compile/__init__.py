"""From a model to a `Target`: tracing, batching, the cache and devices."""
