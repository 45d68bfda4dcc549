from nfisam_ros.node.main import main

main()
