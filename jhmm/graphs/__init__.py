"""The Graph pytree and its builders."""
