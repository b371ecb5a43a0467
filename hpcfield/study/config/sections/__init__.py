"""The keys of a study, section by section, with the descriptions that the manual prints."""
