"""A skip-chain tagger of named entities."""
