"""Readers and writers of files, bags and messages."""
