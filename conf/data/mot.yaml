path: ??? # a MOTChallenge folder, or its det.txt
stride: 1 # take every so many frames
image_size: null # [width, height]; by default from seqinfo.ini
frame_rate: null # likewise
