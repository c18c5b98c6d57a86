"""What is wrong with a net, and what does a run not honour?"""
