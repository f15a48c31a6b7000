"""The grounded model as flat arrays: what grounding makes and the samplers read. Nothing here knows SQL."""
