"""The mpical command."""
