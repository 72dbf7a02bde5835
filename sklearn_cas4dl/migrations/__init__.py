"""All that is needed only to open, or to recognise, what earlier releases have written."""
