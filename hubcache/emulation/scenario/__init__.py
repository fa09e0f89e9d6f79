"""What a testbed is to run, worked out before anything starts.

`scenario` reads the file. From it, `blueprint` derives the network and the cluster file, `schedule`
draws who watches what and when, and `media` encodes the videos.
"""
