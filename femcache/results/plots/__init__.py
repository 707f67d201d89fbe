"""The figures of a result, and the style that all of femcache's figures share."""
