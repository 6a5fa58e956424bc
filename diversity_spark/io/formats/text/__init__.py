"""The text formats, a file each, and what they share: decoding, and cutting into records."""
